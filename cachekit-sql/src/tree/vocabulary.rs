//! The nodes and the fields that a tree may have, in PostgreSQL 13 to 18.
//!
//! The format is the server's own affair. Whatever a later version adds could change an answer, so a statement
//! that has it is refused until it has been understood and listed here.

use super::node::Node;
use crate::refusal::Refusal;

/// Some nodes were renamed in version 15 or 16.
fn fields_of(node: &str) -> Option<&'static str> {
    Some(match node {
        "QUERY" => {
            "commandType querySource canSetTag utilityStmt resultRelation hasAggs hasWindowFuncs hasTargetSRFs \
             hasSubLinks hasDistinctOn hasRecursive hasModifyingCTE hasForUpdate hasRowSecurity hasGroupRTE isReturn \
             cteList rtable rteperminfos jointree mergeActionList mergeUseOuterJoin mergeTargetRelation \
             mergeJoinCondition targetList override onConflict returningOldAlias returningNewAlias returningList \
             groupClause groupDistinct groupingSets havingQual windowClause distinctClause sortClause limitOffset \
             limitCount limitOption rowMarks setOperations constraintDeps withCheckOptions stmt_location stmt_len"
        }
        "RTE" | "RANGETBLENTRY" => {
            "alias eref rtekind relid inh relkind rellockmode perminfoindex tablesample subquery security_barrier \
             jointype joinmergedcols joinaliasvars joinleftcols joinrightcols join_using_alias functions \
             funcordinality values_lists ctename ctelevelsup self_reference coltypes coltypmods colcollations \
             groupexprs lateral inFromCl requiredPerms checkAsUser selectedCols insertedCols updatedCols \
             extraUpdatedCols securityQuals"
        }
        "RTEPERMISSIONINFO" => {
            "relid inh requiredPerms checkAsUser selectedCols insertedCols updatedCols"
        }
        "RANGETBLFUNCTION" => {
            "funcexpr funccolcount funccolnames funccoltypes funccoltypmods funccolcollations funcparams"
        }
        "ALIAS" => "aliasname colnames",
        "COMMONTABLEEXPR" => {
            "ctename aliascolnames ctematerialized ctequery search_clause cycle_clause cterecursive cterefcount \
             ctecolnames ctecoltypes ctecoltypmods ctecolcollations"
        }
        "FROMEXPR" => "fromlist quals",
        "JOINEXPR" => {
            "jointype isNatural larg rarg usingClause join_using_alias quals alias rtindex"
        }
        "RANGETBLREF" => "rtindex",
        "SETOPERATIONSTMT" => "op all larg rarg colTypes colTypmods colCollations groupClauses",
        "TARGETENTRY" => "expr resno resname ressortgroupref resorigtbl resorigcol resjunk",
        "SORTGROUPCLAUSE" => "tleSortGroupRef eqop sortop reverse_sort nulls_first hashable",
        "GROUPINGSET" => "kind content",
        "WINDOWCLAUSE" => {
            "name refname partitionClause orderClause frameOptions startOffset endOffset runCondition \
             startInRangeFunc endInRangeFunc inRangeColl inRangeAsc inRangeNullsFirst winref copiedOrder"
        }

        "VAR" => {
            "varno varattno vartype vartypmod varcollid varnullingrels varlevelsup varreturningtype varnosyn \
             varattnosyn"
        }
        "CONST" => "consttype consttypmod constcollid constlen constbyval constisnull constvalue",
        "PARAM" => "paramkind paramid paramtype paramtypmod paramcollid",
        "FUNCEXPR" => {
            "funcid funcresulttype funcretset funcvariadic funcformat funccollid inputcollid args"
        }
        "NAMEDARGEXPR" => "arg name argnumber",
        "OPEXPR" | "DISTINCTEXPR" | "NULLIFEXPR" => {
            "opno opfuncid opresulttype opretset opcollid inputcollid args"
        }
        "SCALARARRAYOPEXPR" => "opno opfuncid hashfuncid negfuncid useOr inputcollid args",
        "ROWCOMPARE" | "ROWCOMPAREEXPR" => {
            "rctype cmptype opnos opfamilies inputcollids largs rargs"
        }
        "AGGREF" => {
            "aggfnoid aggtype aggcollid inputcollid aggtranstype aggargtypes aggdirectargs args aggorder \
             aggdistinct aggfilter aggstar aggvariadic aggkind aggpresorted agglevelsup aggsplit aggno aggtransno"
        }
        "WINDOWFUNC" => {
            "winfnoid wintype wincollid inputcollid args aggfilter runCondition winref winstar winagg"
        }
        "GROUPINGFUNC" => "args refs cols agglevelsup",
        "SUBLINK" => "subLinkType subLinkId testexpr operName subselect",
        "BOOLEXPR" => "boolop args",
        "NULLTEST" => "arg nulltesttype argisrow",
        "BOOLEANTEST" => "arg booltesttype",
        "CASE" | "CASEEXPR" => "casetype casecollid arg args defresult",
        "WHEN" | "CASEWHEN" => "expr result",
        "CASETESTEXPR" => "typeId typeMod collation",
        "COALESCE" | "COALESCEEXPR" => "coalescetype coalescecollid args",
        "MINMAX" | "MINMAXEXPR" => "minmaxtype minmaxcollid inputcollid op args",
        "ARRAY" | "ARRAYEXPR" => {
            "array_typeid array_collid element_typeid elements multidims list_start list_end"
        }
        "ROW" | "ROWEXPR" => "args row_typeid row_format colnames",
        "FIELDSELECT" => "arg fieldnum resulttype resulttypmod resultcollid",
        "SUBSCRIPTINGREF" => {
            "refcontainertype refelemtype refrestype reftypmod refcollid refupperindexpr reflowerindexpr refexpr \
             refassgnexpr"
        }
        "COLLATE" | "COLLATEEXPR" => "arg collation collOid",
        "RELABELTYPE" => "arg resulttype resulttypmod resultcollid relabelformat",
        "COERCEVIAIO" => "arg resulttype resultcollid coerceformat",
        "ARRAYCOERCEEXPR" => "arg elemexpr resulttype resulttypmod resultcollid coerceformat",
        "COERCETODOMAIN" => "arg resulttype resulttypmod resultcollid coercionformat",
        _ => return None,
    })
}

pub(super) fn check(node: &Node<'_>) -> Result<(), Refusal> {
    let known = fields_of(node.name).ok_or_else(|| Refusal::Unknown(node.name.to_owned()))?;
    let is_known = |field: &str| field == "location" || known.split(' ').any(|it| it == field);
    match node.fields.iter().find(|(field, _)| !is_known(field)) {
        Some((field, _)) => Err(Refusal::Unknown(format!("{}.{field}", node.name))),
        None => Ok(()),
    }
}
